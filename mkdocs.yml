site_name: jaxkern
site_dir: build/site
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
extra_css: [style.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Tutorials:
      - Regression with outliers: notebooks/regression.md
      - A table and a figure: notebooks/report.md
      - Curves: notebooks/curves.md
      - Forces and equations: notebooks/physics.md
      - Shapes: notebooks/shapes.md
      - Quantiles and classes: notebooks/duality.md
      - A loss of your own: notebooks/formula.md
      - Hypergradients: notebooks/hypergradients.md
      - An SVM as a layer: notebooks/layer.md
      - Early stopping: notebooks/flows.md
      - Heavy tails: notebooks/robust.md
      - Sparse weights: notebooks/tensor.md
  - Manual:
      - Recipes: recipes.md
      - Losses, kernels and solvers: choosing.md
      - Errors, effects and bands: bands.md
      - Observations and constraints: observations.md
      - Hyperparameters: selection.md
      - scikit-learn: sklearn.md
      - Derivatives: derivatives.md
      - Descents: flows.md
      - Robust objectives: robust.md
      - Large data: scale.md
      - Precision and devices: devices.md
      - Saving: saving.md
      - Mathematics: mathematics.md
      - Extending: extending.md
      - Upgrading: CHANGELOG.md
  - Measurements:
      - Speed: benchmarks.md
      - Accuracy: accuracy.md
      - The papers, rerun: experiments.md
  - Reference:
      - jaxkern: reference/jaxkern.md
      - kernels: reference/kernels.md
      - losses: reference/losses.md
      - regularizers: reference/regularizers.md
      - grams: reference/grams.md
      - grids: reference/grids.md
      - flows: reference/flows.md
      - robust: reference/robust.md
      - sklearn: reference/sklearn.md
      - plot: reference/plot.md
      - datasets: reference/datasets.md
      - convex: reference/convex.md
      - solvers: reference/solvers.md
  - Contributing: contributing.md
  - Internals: internals.md
