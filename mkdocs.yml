site_name: sysid
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - tutorial.md
  - Data:
      - reading-data.md
      - signals.md
      - command-line.md
  - Fitting:
      - choosing-a-model.md
      - step-test.md
      - state-space.md
      - volterra.md
      - networks.md
      - plant-records.md
      - models.md
      - grey-box.md
      - validation.md
      - frequency-response.md
      - scikit-learn.md
      - tracking.md
      - export.md
      - migrating.md
  - Solvers:
      - choosing-a-solver.md
      - solvers.md
      - studies.md
      - papers.md
      - examples.md
  - Reference:
      - accuracy.md
      - speed.md
      - file-formats.md
      - limits.md
      - api.md
      - extending.md
      - architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
