site_name: nichekit
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the web
hooks:
  - docs/site_hooks.py
exclude_docs: |
  /*.py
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
  - Start:
      - ideas.md
      - spaces.md
      - runs.md
      - python.md
      - exploring.md
      - gymnasium.md
      - text.md
      - programs.md
      - robot.md
      - damage.md
      - plugins.md
  - Guides:
      - ask_tell.md
      - objects.md
      - noise.md
      - controllers.md
      - sweeps.md
      - bench.md
      - gpu.md
      - cookbook.md
      - qdax.md
  - Methods:
      - methods.md
      - tasks.md
      - learned.md
      - simd.md
  - Results:
      - results.md
      - reproduction.md
      - performance.md
  - Reference:
      - api.md
      - hooks.md
      - upgrading.md
      - architecture.md
