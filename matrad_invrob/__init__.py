"""Certified Pareto fronts of dose against robustness for matRad cases.

    case = load_case("liver.mat")
    front = compute_front(case, load_protocol("liver.toml"), tolerance=0.04)
    plan = front.pick(robustness=0.8, bounds={"Skin": 2.6})
    plan.save("plan.mat")

The names in ``__all__``, here and in ``matrad_invrob.intervals``, are the public interface. All
other modules may change.
"""

import lazy_loader

# Each module is imported when one of its names is first used, to keep start-up short.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
