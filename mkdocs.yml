site_name: pmfi
site_description: Treatment effects with missing confounders, by fractional imputation
site_dir: build/site
use_directory_urls: false # The built site then opens from disk, with no server.
watch: [pmfi, models, notebooks, README.md]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.tabs]

# The home page, the API reference, the notebooks and the model files' pages are made from their sources.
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
  - attr_list
  - pymdownx.details
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

extra_css: [site.css]

not_in_nav: /models/*.md

nav:
  - Home: index.md
  - Tutorial:
      - tutorial.md
      - Which method?: choosing.md
      - Notebooks:
          - All five: notebooks/index.md
          - notebooks/1-first-analysis.md
          - notebooks/2-custom-likelihood.md
          - notebooks/3-nhanes.md
          - notebooks/4-fi-versus-mi.md
          - notebooks/5-survival.md
  - How-to:
      - files.md
      - models.md
      - blanks.md
      - effects.md
      - matching.md
      - regression.md
      - survival.md
      - doses.md
      - surveys.md
      - groups.md
      - learners.md
      - multiple-imputation.md
      - diagnostics.md
      - sensitivity.md
      - report.md
      - saving.md
      - rehearsal.md
      - studies.md
      - extending.md
      - arviz.md
      - from-r.md
  - Explanation:
      - assumptions.md
      - robust.md
      - method.md
      - validation.md
      - paper.md
      - performance.md
  - Reference:
      - contents.md
      - glossary.md
      - api.md
      - API reference: reference.md
      - command-line.md
      - offered.md
      - Agreement: agreement.md
      - File format: formats.md
      - upgrading.md
      - Model files: models/index.md
  - Project:
      - architecture.md
      - measuring.md
      - Contributing: CONTRIBUTING.md
      - Licence: LICENSE.md
