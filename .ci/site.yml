site_name: gcp_jax

theme:
  font: false
  features: [content.code.copy, navigation.footer]
extra_css: [wide.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 1
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true}

# build_site.py adds the notebooks and the reference.
nav:
  - Home: index.md
  - Learn:
      - concepts.md
      - modelling.md
      - choosing.md
      - derivatives.md
      - batching.md
      - large_problems.md
      - control.md
      - troubleshooting.md
  - Recipes:
      - recipes/README.md
      - recipes/rope.md
      - recipes/qp_layer.md
      - recipes/safety_filter.md
      - recipes/mpc.md
      - recipes/impulse_control.md
      - recipes/learned_game.md
      - recipes/american_option.md
      - recipes/sampler.md
      - recipes/cube.md
      - recipes/equilibria.md
      - recipes/zero_lower_bound.md
      - recipes/own_method.md
  - Notebooks: []
  - Reference:
      - interface.md
  - About:
      - method.md
      - benchmarks.md
      - bibliography.md
      - upgrading.md
      - CONTRIBUTING.md
