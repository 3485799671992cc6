"""`python -m bayes_coxiv` is `bayes-coxiv`."""

import sys

from bayes_coxiv.cli import main

if __name__ == "__main__":
    sys.exit(main())
