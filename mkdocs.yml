site_name: a2lh
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_style: numpy
            # A parameter that is described in one place is often named in a list in the others.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]
            members_order: source
            show_root_heading: true
            show_source: false
markdown_extensions: [attr_list, tables, pymdownx.highlight, pymdownx.superfences]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - From features to a service:
      - guides/installing.md
      - guides/models.md
      - guides/service.md
      - guides/updating.md
      - guides/databases.md
      - guides/scale.md
  - Codes that you have:
      - guides/hashes.md
  - Data files and benchmarks:
      - guides/evaluating.md
      - guides/command-line.md
      - guides/files.md
  - Tables:
      - guides/collections.md
      - guides/columns.md
      - guides/photos.md
  - Reference:
      - glossary.md
      - reference/models.md
      - reference/indexes.md
      - reference/evaluation.md
      - reference/command-line.md
      - reference/data.md
      - reference/files.md
      - reference/collections.md
      - reference/collection-rules.md
      - reference/columns.md
  - Benchmarks:
      - benchmarks/accuracy.md
      - benchmarks/experiments.md
      - benchmarks/search-quality.md
      - benchmarks/speed.md
      - benchmarks/regression.md
      - benchmarks/data.md
  - Internals:
      - internals/architecture.md
      - internals/method.md
      - internals/kernels.md
      - internals/formats.md
      - internals/contributing.md
