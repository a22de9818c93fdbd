site_name: quasipde
site_description: Equations with quasiperiodic coefficients, and effective tensors, with error bounds
site_dir: build/site
use_directory_urls: false # So that the pages also open as plain files.
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, src]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - Guide:
      - jobs.md
      - formulas.md
      - spectra.md
      - voxels.md
      - sweeps.md
      - command.md
      - files.md
      - mpi.md
      - limits.md
  - Background:
      - method.md
      - performance.md
      - paper.md
  - Reference: api.md
  - Contributing: contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The theme would fetch its fonts from the network.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [style.css]

hooks:
  - docs/hooks/home.py
  - docs/hooks/mathml.py
  - docs/hooks/reference.py

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
