site_name: panelcf
site_dir: build/site
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py"
extra_css: [style.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
hooks:
  - docs/typeset_math.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false}
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            inherited_members: true
            members_order: source
            filters: ["!^_"]
nav:
  - Home: index.md
  - Tutorials:
      - Staggered laws: tutorials/staggered.md
      - One treated unit: tutorials/one-treated-unit.md
      - A count outcome: tutorials/counts.md
  - How-to guides:
      - Choose a method: how-to/choosing-a-method.md
      - Get other averages: how-to/effects.md
      - Choose standard errors: how-to/standard-errors.md
      - Diagnose a fit: how-to/diagnose.md
      - Run a sensitivity analysis: how-to/sensitivity.md
      - Compare with other DID estimators: how-to/other-estimators.md
      - Fit other designs: how-to/designs.md
      - Draw plots: how-to/plots.md
      - Write up the results: how-to/tables.md
      - Move from R or Stata: how-to/r-and-stata.md
  - Methods:
      - Imputation and FEct: methods/imputation.md
      - Factor models: methods/factor-models.md
      - Synthetic control: methods/synthetic-control.md
      - SDID and TROP: methods/sdid-trop.md
      - Poisson imputation: methods/poisson.md
      - Model selection: methods/model-selection.md
      - Standard errors: methods/inference.md
      - Diagnostic tests: methods/diagnostics.md
      - Permutation and conformal tests: methods/permutation-tests.md
      - Sensitivity analysis: methods/sensitivity.md
      - Other DID estimators: methods/did.md
      - Accuracy: methods/accuracy.md
      - Coverage: methods/coverage.md
      - Replication: methods/replication.md
      - Bibliography: methods/bibliography.md
  - Reference:
      - API: reference/api.md
      - Input: reference/input.md
      - Files: reference/files.md
      - Example data: reference/datasets.md
      - Command line: reference/cli.md
      - Performance: reference/performance.md
      - Upgrading: reference/upgrading.md
      - Architecture: reference/architecture.md
