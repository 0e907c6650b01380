site_name: nichekit
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the web
hooks:
  - docs/site_hooks.py
exclude_docs: |
  /*.py
  /make_reproduction/
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [core, plugins, tasks]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - nichekit: index.md
  - runs.md
  - methods.md
  - tasks.md
  - controllers.md
  - python.md
  - ask_tell.md
  - objects.md
  - noise.md
  - gymnasium.md
  - text.md
  - programs.md
  - robot.md
  - simd.md
  - plugins.md
  - cookbook.md
  - hooks.md
  - qdax.md
  - sweeps.md
  - learned.md
  - reproduction.md
  - performance.md
  - api.md
  - architecture.md
