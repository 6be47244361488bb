"""The fault campaign: python -m tests.campaign --runs 20000. Any seed can be played again alone."""

import argparse
import os
import sys
from collections import Counter
from functools import partial
from multiprocessing import Pool

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads

from tests.campaign.run import account, play_until_struck
from tests.campaign.scripts import draw
from tests.campaign.verdict import raced, unexplained


def summary(seed, with_writes):
    try:
        run = play_until_struck(draw(seed))
    except Exception as error:  # one seed must not end the campaign
        return [f"{draw(seed)}\n  BROKEN: {error!r}"], [], "not played", {"broken": True}
    lines = [account(run)] if run.breaches or with_writes else []
    for write in run.stage.plc.writes if with_writes else ():
        lines.append(f"  {write.time:7.3f} s  {write.tag} = {write.value:g}, {write.outcome}")
    totals = {
        "broken": bool(run.breaches),
        "raced": raced(run),
        "unexplained": unexplained(run),
        "lagged": any(lag for _, lag in run.stage.lags),
        "states": len(run.states),
    }
    end = str(run.jobs[0].state) if run.jobs else "never started"
    return lines, [fault for _, fault in run.struck], end, totals


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    parser.add_argument("--writes", action="store_true", help="show each run with its writes")
    options = parser.parse_args()
    faults, ends, totals = Counter(), Counter(), Counter()
    seeds = range(options.first, options.first + options.runs)
    with Pool(min(options.jobs, options.runs)) as pool:
        play = partial(summary, with_writes=options.writes)
        for lines, struck, end, counts in pool.imap(play, seeds, chunksize=10):
            faults.update(struck)
            totals.update(counts)
            ends[end] += 1
            if lines:
                print("\n".join(lines), flush=True)
    totals = Counter({name: int(count) for name, count in totals.items()})
    print(f"{faults.total()} faults struck:", dict(faults.most_common()))
    print("The jobs ended:", dict(ends.most_common()))
    print(f"{totals['states']} changes of state were held against the PLC.")
    print(f"Reads lagged in {totals['lagged']} runs.")
    print(f"An operator acted while a write was on its way in {totals['raced']} runs.")
    print(f"A change with no known author needed attention in {totals['unexplained']} runs.")
    print(f"{options.runs} runs, {totals['broken']} with a promise broken.")
    return bool(totals["broken"])


if __name__ == "__main__":
    sys.exit(main())
