site_name: dctmc
site_description: Quantitative images from scans with waves
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/ring.md
      - tutorials/cell.md
      - tutorials/holograms.md
      - tutorials/antennas.md
      - tutorials/breast.md
      - tutorials/slab.md
      - tutorials/wells.md
      - tutorials/study.md
  - Guides:
      - choosing.md
      - measurements.md
      - optical.md
      - echoes.md
      - microwaves.md
      - diffuse.md
      - measured.md
      - configuration.md
      - trust.md
      - figures.md
      - batch.md
      - devices.md
      - scenes.md
      - learning.md
      - plugins.md
      - python.md
  - Background:
      - method.md
      - equations.md
      - paper.md
      - performance.md
      - benchmarks.md
      - glossary.md
  - Reference:
      - reference/commands.md
      - reference/config.md
      - reference/python.md
      - file-formats.md
      - architecture.md
