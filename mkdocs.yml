# The site asks no other host for anything: its fonts, colouring, mathematics and search are local.
site_name: gamncv
theme:
  name: material
  font: false
  icon: {logo: material/chart-bell-curve-cumulative}
  features: [content.code.copy, navigation.footer, search.highlight, toc.follow]
extra: {generator: false, polyfills: [iframe-worker.js]}
extra_css: [extra.css]
hooks: [.ci/pages.py]
watch: [README.md]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.inlinehilite
  - pymdownx.superfences
plugins:
  - offline
  - search:
      # Names in code are found by their parts, so that "auto" finds nei.auto().
      separator: '[\s\-,:;=()\[\]"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [.ci/docstrings.py]
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            line_length: 92
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - Overview: index.md
      - first-fit.md
      - which-method.md
  - Worked analyses:
      - analyses/seattle.md
      - analyses/lagged_counts.md
      - analyses/forecast.md
      - analyses/spatial_total.md
      - analyses/house_prices.md
      - analyses/wages.md
      - analyses/binary_panel.md
      - analyses/extremes.md
      - analyses/quantile_curves.md
  - How do I write the model?:
      - data.md
      - formulas.md
      - families.md
      - lags.md
  - How do I allow for dependence?:
      - neighbourhoods.md
      - mixed-models.md
      - correlation.md
      - forecasts.md
  - Can I trust the fit?:
      - checking.md
      - comparing.md
      - warnings.md
      - limits.md
  - What do I report?:
      - effects.md
      - quantities.md
  - How do I scale up and deploy?:
      - big-data.md
      - many-models.md
      - saving.md
      - scikit-learn.md
  - What else can it fit?:
      - constraints.md
      - local.md
      - gccv.md
      - extending.md
  - Coming from R:
      - coming-from-mgcv.md
      - coming-from-lme4.md
  - Method and evidence:
      - method.md
      - calibration.md
      - performance.md
      - glossary.md
  - Reference:
      - All names: reference/index.md
      - reference/fitting.md
      - reference/neighbourhoods.md
      - reference/families.md
      - reference/fitted-model.md
      - reference/checks.md
      - reference/prediction.md
      - reference/smooths.md
      - reference/totals.md
      - reference/random-effects.md
      - reference/deployment.md
      - reference/other-models.md
      - reference/extensions.md
      - reference/ported.md
      - reference/errors.md
  - About:
      - credits.md
      - contributing.md
