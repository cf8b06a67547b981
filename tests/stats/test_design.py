import numpy as np

from lddmm_cli.stats.design import Design, list_levels

TABLE = {
    "sex": list("fmmfmfm"),
    "age": ["3", "9", "4", "7", "12", "5", "8"],
    "site": ["2", "10", "1", "1", "2", "10", "1"],
}


def test_columns_span_the_usual_coding_and_are_centred():
    design = Design(("sex", "log(age)", "factor(site)", "sex:log(age)"), TABLE)
    labels = ["sex[m]", "log(age)", "factor(site)[2]", "factor(site)[10]", "sex[m]:log(age)"]
    assert [column.label for column in design.columns] == labels
    x = design.matrix(TABLE)
    male = np.array(TABLE["sex"]) == "m"
    age = np.log(np.array(TABLE["age"], float))
    usual = np.column_stack([np.ones(7), male, age, *(np.array(TABLE["site"]) == k for k in ("2", "10")), male * age])
    np.testing.assert_allclose(x.mean(0), 0, atol=1e-15)
    np.testing.assert_allclose(usual @ np.linalg.lstsq(usual, x)[0], x, atol=1e-12)
    assert np.linalg.matrix_rank(x) == 5
    assert design.contains(3, 1)
    assert not design.contains(3, 2)


def test_another_table_is_taken_about_the_fitted_means():
    design = Design(("sex", "age", "sex:age"), TABLE)
    one = {title: cells[4:5] for title, cells in TABLE.items()}
    np.testing.assert_array_equal(design.matrix(one), design.matrix(TABLE)[4:5])
    assert list_levels(["b", "", "C", "a"]) == ["a", "b", "C"]
