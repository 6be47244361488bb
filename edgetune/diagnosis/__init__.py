"""Pure detectors of faults in a loop, shared by the guard and probation."""
