site_name: gamncv
theme: readthedocs
extra_css: [extra.css]
hooks: [.ci/pages.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - Getting started:
      - index.md
      - first-fit.md
      - which-method.md
  - Guides:
      - data.md
      - formulas.md
      - families.md
      - neighbourhoods.md
      - grouped-data.md
      - mixed-models.md
      - correlation.md
      - forecasts.md
      - many-models.md
      - big-data.md
      - checking.md
      - effects.md
      - quantities.md
      - lags.md
      - comparing.md
      - saving.md
      - scikit-learn.md
      - constraints.md
      - local.md
      - own-basis.md
      - own-family.md
      - coming-from-mgcv.md
  - Worked analyses:
      - analyses/seattle.md
      - analyses/wages.md
      - analyses/house_prices.md
      - analyses/extremes.md
      - analyses/quantile_curves.md
      - More examples:
          - Forecasts: analyses/forecast.md
          - Periods of change: analyses/autocorrelation.md
          - Space and time: analyses/forest_health.md
          - A loss of your own: analyses/own_loss.md
          - A non-linear model: analyses/death_rate.md
  - Reference and method:
      - reference.md
      - glossary.md
      - method.md
      - calibration.md
      - performance.md
      - papers.md
      - limits.md
      - credits.md
      - contributing.md
