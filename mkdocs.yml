site_name: torch-bttda
site_description: Tensor discriminant layers for EEG and BCI
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - Which class to use: index.md
  - Tutorial: tutorial.md
  - The method: method.md
  - Ready-made decoders: decoders.md
  - A new subject: calibration.md
  - Deep models: deep.md
  - Lightning and the command: lightning.md
  - Inputs: inputs.md
  - Interpretation: interpretation.md
  - Results: results.md
  - The paper's study: study.md
  - Speed: speed.md
  - Saved formats: saving.md
  - Architecture: architecture.md
  - API: api.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.snippets:
      check_paths: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            filters:
              - "!^_"
              - "!^(extra_repr|fit_state|check_input|check_sizes|fit_warning|axes|axes_of)$"
              - "!^(parameter_names|register_state|upgrade_state)$"
              - "!^(band|pool_worth|checked|decode|decoder_courses|fit_decoder|guiding_features|new_like)$"
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
