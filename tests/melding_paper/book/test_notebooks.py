"""One kernel runs several notebooks."""

import os

import jupyter_cache
import nbformat
import pytest
from nbclient.exceptions import CellExecutionError
from nbformat.v4 import new_code_cell, new_notebook

from melding_paper.book import notebooks


@pytest.mark.slow
def test_none_sees_anothers_variables_and_a_failure_loses_no_finished_one(tmp_path):
    (tmp_path / "analyses").mkdir()
    for name, code in {"a": "secret = 1\nprint(6 * 7)", "b": "secret", "c": "print(3)"}.items():
        path = tmp_path / "analyses" / f"{name}.ipynb"
        nbformat.write(new_notebook(cells=[new_code_cell(code)]), path)
    with pytest.raises(CellExecutionError, match="name 'secret' is not defined"):
        notebooks.execute(tmp_path, tmp_path / "store", dict(os.environ), 1)
    store = jupyter_cache.get_cache(str(tmp_path / "store"))
    (record,) = store.list_cache_records()
    (cell,) = store.get_cache_bundle(record.pk).nb.cells
    assert [output.text for output in cell.outputs] == ["42\n"]
