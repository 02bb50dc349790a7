from mac_ros.cli.policy import count_budget


def test_a_percentage_rounds_down_exactly():
    assert [count_budget(text, 1000) for text in ("0.7%", "32.3%", "0.09%", "7")] == [7, 323, 0, 7]
