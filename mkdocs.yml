site_name: fusiontorch
site_description: Find hidden subgroups by pairwise fusion, in PyTorch.
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages open from the disk
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - tutorial-analyst.md
      - tutorial-researcher.md
      - concepts.md
      - choosing.md
      - gallery.md
  - At the shell:
      - commands.md
      - tables.md
  - Estimators:
      - subgroup-regression.md
      - hsa.md
      - responses.md
      - panels.md
      - maps.md
      - clustering.md
      - loco.md
      - inspection.md
      - saving.md
  - The framework:
      - problems.md
      - combinations.md
      - extending.md
      - scale.md
      - gpu.md
      - architecture.md
  - Evidence:
      - accuracy.md
      - speed.md
      - studies.md
      - limits.md
      - bibliography.md
  - Reference:
      - api.md
      - api/estimators.md
      - api/solver.md
      - api/parts.md
      - api/schemes.md
      - api/inspection.md
