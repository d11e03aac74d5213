from distcache.experiments.bench.method import Comparison, Effort, Goal, in_turns


def test_the_sides_take_turns_and_the_ratio_is_taken_within_a_round():
    order, ours, peers = [], iter((99, 2, 30, 4)), iter((99, 4, 10, 8))

    def side(name, figures):
        return lambda: order.append(name) or next(figures)

    pairs = in_turns(Effort(3, 0), side("o", ours), side("p", peers))
    assert "".join(order) == "pooppoop"
    figure = Comparison("", "", "", Goal("at least", 0.6)).figure(pairs)
    assert (figure.ours, figure.peer, figure.ratio, figure.spread, figure.met) == (4, 8, 0.5, (0.5, 3), False)
