site_name: analog-gsa
site_description: Find the few weights of an analog neural network that deserve precise programming
use_directory_urls: false # so that the site can be read from a folder
hooks: [docs/hooks.py]
exclude_docs: "*.py*"

theme:
  name: material
  font: false
  features: [toc.integrate, navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

extra_css: [site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Your own network: own-network.md
      - A network's score on a chip: evaluate.md
      - Glossary: glossary.md
  - The study:
      - Experiment files: experiments.md
      - Devices: devices.md
      - Outputs: outputs.md
      - Why a network is sensitive: explain.md
      - Long runs and clusters: long-runs.md
      - Your own measurements: analyze.md
  - Programming a chip:
      - Which procedure suits which chip: choosing.md
      - Calibration and fitted scaling: calibration.md
      - The programming plan: plan.md
      - Programming in rounds: rounds.md
      - Read-backs: readback.md
      - In the laboratory: laboratory.md
  - Networks:
      - PyTorch: pytorch.md
      - Keras: keras.md
      - Transformers: transformers.md
  - Results:
      - The paper's studies: reproduction.md
      - The satellite network: satellite-network.md
      - What lists and plans buy: results.md
      - Real devices: real-devices.md
      - Numerical studies: studies.md
      - Performance: performance.md
  - Reference:
      - Python: python.md
      - API reference: reference.md
      - The method: method.md
      - Changelog: changelog.md
      - Architecture: architecture.md
      - Contributing: contributing.md
