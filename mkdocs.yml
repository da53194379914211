site_name: htf_jax
site_description: Density estimation by histogram trend filtering, on JAX
theme: readthedocs
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            members_order: source
            filters: ["!^_", "!^tree_"]
nav:
  - User guide: index.md
  - Coming from another library: switching.md
  - The method and the default: method.md
  - The paper's estimators: paper.md
  - Choosing a solver: solvers.md
  - Bands and what they cover: bands.md
  - Composing with JAX: composing.md
  - Scale and GPUs: scale.md
  - Saving: saving.md
  - Benchmarks: benchmarks.md
  - API reference: api.md
  - Architecture: architecture.md
