site_name: bayes-coxiv
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - attr_list
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            separate_signature: false
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
hooks: [docs/_build/hooks.py]
exclude_docs: _build/
nav:
  - Getting started: index.md
  - Your study:
      - A trial with non-compliance: guides/trial.md
      - A trial with crossover: guides/crossover.md
      - Mendelian randomisation: guides/mendelian-randomisation.md
      - Many outcomes at once: guides/scan.md
      - A prescriber's preference: guides/prescriber.md
      - Competing risks: guides/competing-risks.md
      - Which answer to report: which-answer.md
      - What can still go wrong: limits.md
  - Notebooks:
      - notebooks/1-first-fit.md
      - notebooks/2-three-ways.md
      - notebooks/3-sensitivity.md
      - notebooks/4-trial-jtpa.md
      - notebooks/5-mendelian-randomisation.md
      - notebooks/6-competing-risks.md
      - notebooks/7-extending.md
  - Analysis:
      - Formulas and data: data.md
      - Missing data: missing-data.md
      - Study designs: designs.md
      - Several causes, and covariates that change: outcomes.md
      - Treatments and copulas: treatments.md
      - Choosing priors: priors.md
      - What the instrument says alone: instrument.md
      - Is the instrument valid?: validity.md
      - The trial hazard ratio: trial-hazard-ratio.md
      - Results, tables and plots: results.md
      - Sensitivity and checks: checks.md
      - Warnings: warnings.md
      - ArviZ and PyMC: extending.md
      - Planning a study: studies.md
  - Method:
      - The model: model.md
      - Anchoring on the instrument: anchoring.md
      - The anchored posterior: anchored-posterior.md
      - The instrument's test: instrument-test.md
      - Departures from the paper: departures.md
      - Validation: validation.md
      - Full validation tables: validation-tables.md
      - Other packages: coming-from.md
  - Reference:
      - Files and limits: files.md
      - Saving fits: saving.md
      - Command line and report: command-line.md
      - Performance: performance.md
      - API: api.md
      - Architecture: architecture.md
