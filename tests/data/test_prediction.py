import io

import numpy as np
import pytest

from dist_strme.data import write_predictions


def written(*args, **keywords):
    file = io.StringIO()
    write_predictions(file, *args, **keywords)
    return file.getvalue()


@pytest.mark.parametrize(
    ("labels", "text"),
    [
        ([-1, 1], "-1\n1\n"),
        (np.float32([0.1, -2]), "0.1\n-2.0\n"),
        ([[1.5, 2.5]], "1.5,2.5\n"),
        (["=1+1", "@a", "-b", "+c", "-1", "<=50K"], "'=1+1\n'@a\n'-b\n'+c\n-1\n<=50K\n"),
        (["a,=b"], '"a,=b"\n'),
        (["a\r=b", "c;=d"], '"a\r=b"\n"c;=d"\n'),
        ([], ""),
    ],
)
def test_one_prediction_a_line(labels, text):
    assert written(labels, header=True) == text


def test_plain_lines_are_left_as_they_are():
    assert written(["=1+1", "a,b"], spreadsheet=False) == "=1+1\na,b\n"


def test_probabilities():
    block = ["=a"], np.array([[0.75, 0.25]]), ["=a", "b,c"]
    assert written(*block, header=True) == "prediction,'=a,\"b,c\"\n'=a,0.75,0.25\n"
    assert written(*block) == "'=a,0.75,0.25\n"
