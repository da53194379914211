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
            inherited_members: true
            members_order: source
            filters: ["!^_", "!^tree_"]
nav:
  - User guide: index.md
  - Gallery: gallery.md
  - Tables, groups and posteriors: batches.md
  - Questions to a density: questions.md
  - Confidence bands: bands.md
  - Two variables: joint.md
  - Coming from another library: switching.md
  - How the default works: method.md
  - The paper's estimators: paper.md
  - Choosing a solver: solvers.md
  - Composing with JAX: composing.md
  - Scale and GPUs: scale.md
  - Saving: saving.md
  - Benchmarks: benchmarks.md
  - API reference: api.md
  - Architecture: architecture.md
