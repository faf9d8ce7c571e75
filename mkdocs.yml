site_name: pmfi
site_description: Treatment effects with missing confounders, by fractional imputation
site_dir: build/site
use_directory_urls: false # The built site then opens from disk, with no server.
watch: [pmfi, models, README.md]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

# The home page, the API reference and the model files' pages are made from their sources.
hooks: [mkdocs_hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            extensions: ["mkdocs_hooks.py:DoctestSections"]
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - admonition
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

not_in_nav: /models/*.md

nav:
  - Home: index.md
  - Start here:
      - tutorial.md
      - assumptions.md
      - robust.md
      - from-r.md
      - Notebooks: notebooks/index.md
  - Analysis:
      - models.md
      - learners.md
      - blanks.md
      - effects.md
      - doses.md
      - survival.md
      - groups.md
      - diagnostics.md
      - sensitivity.md
      - extending.md
      - arviz.md
      - rehearsal.md
      - studies.md
      - files.md
      - saving.md
      - report.md
      - Model files: models/index.md
  - Reference:
      - offered.md
      - command-line.md
      - api.md
      - API reference: reference.md
  - Background:
      - method.md
      - validation.md
      - paper.md
      - performance.md
  - Project:
      - architecture.md
      - Contributing: CONTRIBUTING.md
      - Licence: LICENSE.md
