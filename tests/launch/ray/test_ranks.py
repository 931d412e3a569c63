from dist_strme.launch.ray.ranks import Location, assign


def at(node, *gpus, cores=16):
    return Location(node, f"address-{node}", gpus, cores, pid=0, created=0.0, version="")


def test_ranks_go_by_node_from_the_drivers_and_then_by_gpu():
    assignments = assign([at("a", "10"), at("b", "5"), at("a", "2"), at("b", "3")], "b", {}, None)
    assert [each.worker for each in assignments] == [3, 1, 2, 0]
    assert [(each.rank, each.local_rank) for each in assignments] == [(0, 0), (1, 1), (2, 0), (3, 1)]


def test_a_device_index_is_a_position_among_the_runs_gpus_and_not_an_id():
    assignments = assign([at("a", "7"), at("a", "4"), at("b", "GPU-f00d")], "a", {}, None)
    assert [(each.visible_gpus, each.gpu) for each in assignments] == [
        (("4", "7"), 0),
        (("4", "7"), 1),
        (("GPU-f00d",), 0),
    ]


def test_ranks_share_what_ray_and_the_machine_both_offer():
    places = [at("a"), at("a"), at("b"), at("c", cores=1), at("c", cores=1)]
    assert [each.threads for each in assign(places, "a", {"b": 6, "a": 64}, None)] == [8, 8, 6, 1, 1]
    assert {(each.threads, each.gpu) for each in assign(places, "a", {}, 3)} == {(3, None)}
