"""Ray Tune chooses a network's width. There is no learning rate to search for."""

import os

from ray import tune

import dist_strme


def trial(config):
    result = dist_strme.fit("mlp", "digits", holdout=0.2, passes=5, threads=1, **config)
    return {"accuracy": result.test_accuracy}


results = tune.Tuner(
    trial,
    param_space={"hidden": tune.grid_search([2, 64])},
    tune_config=tune.TuneConfig(metric="accuracy", mode="max", reuse_actors=True, max_concurrent_trials=1),
    run_config=tune.RunConfig(storage_path=os.path.abspath("runs"), verbose=0),
).fit()
best = results.get_best_result()
print(f"Test accuracy {best.metrics['accuracy']:.1%} with {best.config}")
