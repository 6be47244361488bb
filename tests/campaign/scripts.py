"""What a run consists of, and how a seed draws one."""

import random
from dataclasses import dataclass, replace

from edgetune.plc.controllers.profile import load_profiles
from tests.campaign.faults import FAULTS, READS
from tests.plc.profiles.pairs import PAIRS

TESTS = ("relay", "step", "setpoint")
CHANGES = ("approval", "rollback", "probation", "verification")
OF_TESTS = ("abort", "bug in the experiment", "worker dies")
OF_CHANGES = ("parameter refused", "parameter clamped", "parameter dropped", "download")
DURATIONS = (0.3, 1.5, 2.9, 3.2, 6.0, 20.0)  # seconds; the watchdog's timeout is 3


@dataclass(frozen=True)
class Blow:
    """It falls `after` so many steps or seconds, counted from the blow before."""

    fault: str
    after: float
    unit: str = "steps"
    lasts: float = 1.5


@dataclass(frozen=True)
class Script:
    scene: str
    blows: tuple[Blow, ...]
    profile: str = "generic"
    watchdog: bool = True
    found_in: str = "auto"
    seed: int = 0
    reads: tuple[float, float, float] = (0.0, 0.0, 0.0)  # their lag, jitter and refresh time
    tracking: bool = False  # the setpoint follows the PV in manual
    preset: float | None = None  # the output that the block loads on going to manual

    def sooner(self, index):
        """With one blow brought forward, for when the job was over before it fell."""
        blows = list(self.blows)
        blow = blows[index]
        blows[index] = replace(
            blow, after=blow.after // 2 if blow.unit == "steps" else blow.after / 2
        )
        return replace(self, blows=tuple(blows))


def draw(seed):
    chance = random.Random(seed)
    profile = "generic" if chance.random() < 0.5 else chance.choice(sorted(PAIRS))
    scene = chance.choice(TESTS + CHANGES + ("relay", "approval"))
    if load_profiles()[profile].manual.barred:
        scene, found_in = "setpoint" if scene in TESTS else scene, "auto"
    elif scene in ("relay", "step", "approval", "rollback"):
        modes = ["auto"] * 3 + ["manual"] + ["cascade"] * ("pide" in profile or "deltav" in profile)
        found_in = chance.choice(modes)
    else:
        found_in = "auto"
    watchdog = chance.random() < 0.5 and not PAIRS[profile].word_order
    blows = [
        _blow(chance, scene, first=not number) for number in range(chance.choice([1, 2, 2, 3]))
    ]
    reads = chance.choice(READS) if chance.random() < 0.25 else (0.0, 0.0, 0.0)
    tracking = chance.random() < 0.1 and found_in == "auto"
    preset = 47.0 if chance.random() < 0.05 else None
    return Script(scene, tuple(blows), profile, watchdog, found_in, seed, reads, tracking, preset)


def _blow(chance, scene, first):
    idle = OF_CHANGES if scene in TESTS else () if scene == "verification" else OF_TESTS
    fault = chance.choice([name for name in FAULTS if name not in idle] + ["crash"] * 8)
    lasts, long = chance.choice(DURATIONS), first and scene not in ("approval", "rollback")
    if fault.startswith("operator") or chance.random() < 0.4:
        return Blow(fault, chance.uniform(0, 20 if long else 2), "seconds", lasts)
    return Blow(fault, chance.randrange(60 if long else 24), "steps", lasts)
