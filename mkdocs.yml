site_name: kalmanrt
site_dir: build/manual
use_directory_urls: false  # so that it opens from a folder
theme: { name: mkdocs, highlightjs: false }
hooks: [docs/hooks.py]
exclude_docs: "*.py\n__pycache__"
markdown_extensions: [tables, fenced_code]
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [runtime, models, export, report, clients/python]
          options: { show_root_heading: true, show_root_full_path: false, show_source: false, heading_level: 3 }

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to:
      - training.md
      - recipes.md
      - recordings.md
      - viewing.md
      - notebooks.md
      - importing.md
      - runtime.md
      - ros.md
      - embedded.md
      - deployment.md
  - Reference:
      - system-file.md
      - map-file.md
      - logs.md
      - commands.md
      - python.md
      - service.md
      - model-file.md
  - Explanation:
      - filters.md
      - training-method.md
      - time-steps.md
      - health.md
      - benchmarks.md
      - data-sets.md
      - papers.md
      - architecture.md
  - Project: [CONTRIBUTING.md, CHANGELOG.md]
