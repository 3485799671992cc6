site_name: bayes-coxiv
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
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
nav:
  - Getting started: index.md
  - Method:
      - The model: model.md
      - Anchoring on the instrument: anchoring.md
      - Departures from the paper: departures.md
      - Validation: validation.md
  - Analysis:
      - Formulas and data: data.md
      - Choosing priors: priors.md
      - Reading the results: results.md
      - Sensitivity and checks: checks.md
      - Warnings: warnings.md
      - Study designs: designs.md
      - Several causes, and covariates that change: outcomes.md
      - Treatments and copulas: treatments.md
      - Extending the model: extending.md
      - Planning a study: studies.md
      - Coming from ivtools or lifelines: coming-from.md
  - Reference:
      - Files and limits: files.md
      - Saving fits: saving.md
      - Command line: command-line.md
      - Performance: performance.md
      - API: api.md
      - Architecture: architecture.md
