site_name: homoclinic
site_dir: build/manual
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            heading_level: 2
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            show_bases: false
            separate_signature: true
            filters: ["!^_"]
nav:
  - index.md
  - Maps: [maps.md, analyzers.md, statistics.md, tools.md, plots.md, plugins.md]
  - Theory: [theory.md, paper.md, flows.md, shilnikov.md]
  - Data: [files.md, data.md, extremes.md, estimation.md, fitting.md, forecasts.md, command.md]
  - Running: [speed.md, scale.md, accuracy.md]
  - Reference: [dynamicalsystems.md, architecture.md, api.md]
