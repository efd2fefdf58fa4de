site_name: rcgls-gpu
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., backends]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members: false
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - Tasks:
      - scikit-learn.md
      - many-targets.md
      - encoding.md
      - kernels.md
      - streaming.md
      - problems.md
      - cli.md
      - gpu.md
      - large.md
  - Reference:
      - accuracy.md
      - performance.md
      - methods.md
      - data.md
      - api.md
