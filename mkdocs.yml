site_name: dist-strme
theme:
  name: readthedocs
  # It would be fetched from another site.
  highlightjs: false
use_directory_urls: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            show_if_no_docstring: true
            inherited_members: true
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
nav:
  - index.md
  - Guides:
      - guides/first-steps.md
      - guides/from-adamw.md
      - guides/fine-tuning.md
      - guides/cluster.md
      - guides/large-models.md
      - guides/troubleshooting.md
      - examples.md
      - upgrading.md
  - Manual:
      - usage.md
      - data.md
      - linear.md
      - networks.md
      - pytorch.md
      - runs.md
      - gpus.md
      - clusters.md
      - object-stores.md
      - scaling.md
  - Reference:
      - reference.md
      - how-it-works.md
      - methods.md
      - extending.md
      - architecture.md
      - paper.md
  - Benchmarks:
      - benchmarks/race.md
      - benchmarks/linear.md
      - benchmarks/networks.md
      - benchmarks/scaling.md
      - benchmarks/reading.md
      - benchmarks/loaders.md
