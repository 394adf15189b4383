site_name: jaxgeom
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}
extra_css: [tables.css]
hooks: [scripts/manual.py]
watch: [README.md, examples, jaxgeom]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            heading_level: 3
            show_source: false
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
markdown_extensions:
  - admonition
  - pymdownx.details
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
not_in_nav: /examples/
nav:
  - Overview: index.md
  - Tutorials: [tutorial-batch.md, tutorial-training.md, tutorial-paper.md]
  - Manual: [batches.md, in-a-model.md, training.md, models.md, ellipsoids.md, files.md, accelerators.md]
  - Reference: [api.md, results.md, precision.md]
  - Background: [benchmarks.md, paper.md, compare.md, experiments.md, architecture.md]
