site_name: gridlens
site_description: A state estimator for unbalanced feeders and meshed transmission grids
site_dir: build/site
strict: true
use_directory_urls: false # so that the built folder can be read without a server
exclude_docs: /hooks/

# In a strict build, a warning is an error.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from elsewhere
  icon:
    logo: material/transmission-tower
  palette:
    primary: blue grey
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow

extra_css: [style.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      base_path: !relative $config_dir
      check_paths: true
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            allow_inspection: false # reads the source, so it needs no compiled extension
            extensions: [dataclasses, docs/hooks/public_signatures.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            group_by_category: false
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
            line_length: 80

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-estimate.md
      - tutorials/your-own-feeder.md
  - How-to guides:
      - guides/install.md
      - Networks:
          - guides/opendss.md
          - guides/transmission.md
          - guides/pandapower.md
          - guides/power-grid-model.md
          - guides/building.md
      - Readings:
          - guides/readings.md
          - guides/exports.md
      - Estimating:
          - guides/estimation.md
          - guides/reports.md
          - guides/uncertainty.md
          - guides/tracking.md
          - guides/taps.md
      - Finding errors:
          - guides/diagnosis.md
          - guides/calibration.md
      - Studies:
          - guides/simulation.md
          - guides/placement.md
          - guides/stability.md
          - guides/control.md
      - At scale and live:
          - guides/batches.md
          - guides/monitor.md
  - Theory:
      - theory/solver.md
      - theory/tracking.md
      - theory/diagnosis.md
      - theory/accuracy.md
  - Reference:
      - reference/command-line.md
      - reference/scope.md
      - reference/performance.md
      - reference/architecture.md
      - Python API:
          - Promises and errors: reference/api.md
          - reference/api/inputs.md
          - reference/api/estimating.md
          - reference/api/analysing.md
          - reference/api/simulating.md
      - Formats:
          - reference/network-files.md
          - reference/meter-protocols.md
          - reference/monitor-database.md
