title: Chained Markov melding, replicated
author: The melding developers
copyright: "2026"
only_build_toc_files: true
bibtex_bibfiles: [paper/references.bib]

execute:
  execute_notebooks: cache
  timeout: -1
  stderr_output: error  # A warning in a cell fails the build.

parse:
  myst_enable_extensions: [dollarmath, substitution, colon_fence]

html:
  favicon: paper/style/favicon.svg

launch_buttons:
  notebook_interface: jupyterlab
  colab_url: ""

sphinx:
  config:
    # In place of Jupyter Book's own list, whose sphinx_thebe raises an error on every page.
    extensions:
      - sphinx_copybutton
      - myst_nb
      - jupyter_book
      - sphinx_comments
      - sphinx_external_toc
      - sphinx_design
      - sphinx_book_theme
      - sphinxcontrib.bibtex
      - sphinx-mathjax-offline
      - sphinx.ext.autodoc
      - sphinx.ext.napoleon
      - melding_paper.book.extension
    autodoc_member_order: bysource
    autodoc_typehints: none
    bibtex_reference_style: author_year
    default_role: code
    html_static_path: [paper/style]
    html_css_files: [book.css]
    html_js_files: [fit.js, reading.js]
    html_context: {default_mode: auto}
    numfig_format: {figure: Figure %s, table: Table %s}
    html_theme_options:
      navbar_persistent: []  # The sidebar already has a search box.
    myst_heading_anchors: 3
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    nb_execution_raise_on_error: true
    nb_execution_show_tb: true
    nb_render_markdown_format: myst
