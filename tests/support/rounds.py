"""A round of sounding through the core, against a testbed that is a plain function."""

from irsctl.assembly import make_controller, make_sounding
from irsctl.control.loop import IdealTestbed, Loop
from irsctl.model.channel import Reading


def sound(config, measure, number=0):
    """Return the decision, the estimator's status with its doubts, and the channel that it gave."""
    controller = make_controller(config)
    sounding = make_sounding(config, controller, number)
    while not (channel := sounding.update(Reading(measure(sounding.next_probe())))):
        pass
    loop = Loop(config.system.scheme, sounding, controller, IdealTestbed())
    return loop.decide(channel), sounding.status() | {"doubts": sounding.doubts()}, channel
