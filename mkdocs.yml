site_name: jaxmarket
site_description: Competitive market equilibria in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [style.css]
hooks: [experiments/manual/hooks.py]
markdown_extensions: [tables, {pymdownx.arithmatex: {generic: true}}, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true, toc_depth: 3}}]
validation: {anchors: warn, omitted_files: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_root_heading: true, show_root_full_path: false, show_source: false, merge_init_into_class: true, heading_level: 3, filters: ["!^_"], docstring_options: {warn_unknown_params: false, warn_missing_types: false}}
nav:
  - Getting started: index.md
  - Tutorials:
      - fair-division.md
      - learning.md
      - tax-reform.md
  - Guide:
      - models.md
      - own-utility.md
      - piecewise.md
      - feasible-sets.md
      - bargaining.md
      - pacing.md
      - production.md
      - policy.md
      - trade.md
      - networks.md
      - solvers.md
      - dynamics.md
      - own-solver.md
      - derivatives.md
      - design.md
      - estimation.md
      - devices.md
      - compile-time.md
      - cache.md
      - cvxpy.md
  - Files and experiments:
      - files.md
      - configs.md
      - own-experiments.md
      - run-folders.md
      - studies.md
      - comparing-rules.md
      - learning-steps.md
  - Reference:
      - api.md
      - method.md
      - tools.md
      - glossary.md
      - paper.md
      - benchmarks.md
      - limits.md
      - architecture.md
