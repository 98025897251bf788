# Zensical reads this file. Build the site with ./run python scripts/build_site.py.
site_name: fem-lagrom
site_description: Reduced order models of transport, on Firedrake
use_directory_urls: false
theme:
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
markdown_extensions:
  - tables
  - pymdownx.details
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            inherited_members: true
            docstring_options: { warnings: false }
            filters: ["!^_"]
nav:
  - Home: index.md
  - Gallery: gallery.md
  - Tasks:
      - Install: install.md
      - Tutorial: tutorial.md
      - Reduce an equation in one call: reduce.md
      - Add your own equation: equations.md
      - Ask a model questions: outputs.md
      - Steady problems: steady.md
      - The full model: full_model.md
      - Use a coarse mesh as a model: coarse.md
      - Run a study: cases.md
      - Choose a basis and a projection: gain.md
      - Close a model, and forecast ridges: closures.md
      - Forecast from drifters and sensors: assimilation.md
      - Forecast from data alone: forecasts.md
      - Use other snapshots, or very many: snapshots.md
      - Compute fields and paths from any flow: flows.md
      - Read ocean, weather and PIV files: files.md
      - Reproduce the paper: paper.md
      - Run fast, and on many ranks: performance.md
  - Reference:
      - The method: method.md
      - Validation: validation.md
      - API: api.md
      - Limits on size: limits.md
      - File formats: formats.md
      - Architecture: architecture.md
      - Extending the code: extending.md
