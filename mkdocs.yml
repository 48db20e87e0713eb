site_name: bilevel-toll
site_description: Bilevel optimisation and road pricing on Pyomo
theme:
  name: material
  font: false
  palette: {primary: blue grey, accent: deep orange}
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
use_directory_urls: false
extra_css: [css/manual.css]
extra: {generator: false}
exclude_docs: /tools/
hooks: [docs/tools/mathematics.py, docs/tools/gallery.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
markdown_extensions:
  - admonition
  - attr_list
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - Start: index.md
  - Your own models:
      - Tutorial: tutorial.md
      - Gallery: gallery.md
      - Followers: followers.md
      - Three levels, and rival leaders: levels.md
      - Traffic as a follower: traffic.md
      - Strategies: strategies.md
      - Local search: local-search.md
      - Proofs over an equilibrium: proofs.md
      - Slow, or no answer: troubleshooting.md
      - Blocks, strategies and templates of your own: extending.md
  - Templates:
      - Equilibrium: models/equilibrium.md
      - First-best tolls: models/first-best.md
      - Toll levels: models/toll-levels.md
      - Toll location: models/toll-location.md
      - Nonlinear area pricing: models/nonlinear-pricing.md
      - Time-dependent tolls: models/time-dependent.md
      - Hazmat tolls: models/hazmat.md
      - Price of satisficing: models/satisficing.md
      - Container tolls: models/container-tolls.md
      - Vehicle auction: models/vehicle-auction.md
      - MPS files: models/mps.md
  - Running:
      - Studies and the command: studies.md
      - Data files: data.md
      - Results and statuses: results.md
      - Campaigns: campaigns.md
      - Reports and figures: reports.md
  - Reference:
      - API: api.md
      - Performance: performance.md
      - Architecture: architecture.md
      - Bibliography: bibliography.md
