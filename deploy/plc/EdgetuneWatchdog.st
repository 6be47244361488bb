(* Undoes an edgetune test whose heartbeat has stopped. IEC 61131-3 Structured Text.

   NOT COMPILED ON ANY VENDOR'S TOOL, AND NEVER RUN ON A PLC. Review it and test it yourself.
   It is no safety function, and replaces no interlock.

   Call one instance for each loop, in every scan, just after the PID block. *)

FUNCTION_BLOCK EdgetuneWatchdog
VAR_INPUT
    Timeout : TIME := T#3s;
    ActualMode : INT;           (* in any numbering *)
    ManualMode : INT := 1;      (* the number that means manual *)
    ActualSetpoint : REAL;
    ActualOutput : REAL;
    OperatorMode : BOOL;        (* pulse: an operator set the mode or the manual output *)
    OperatorSetpoint : BOOL;    (* pulse: an operator set the setpoint *)
END_VAR
VAR_IN_OUT
    Heartbeat : INT;            (* edgetune keeps changing it, and writes 0 on hand-back *)
END_VAR
VAR_OUTPUT
    Testing : BOOL;             (* edgetune holds the loop *)
    Tripped : BOOL;             (* the last test ended here; clears when the next begins *)
    RestoreSetpoint : BOOL;     (* pulse: copy SavedSetpoint to the setpoint *)
    RestoreOutput : BOOL;       (* pulse: copy SavedOutput to the manual output *)
    RestoreMode : BOOL;         (* pulse: command SavedMode *)
END_VAR
VAR_OUTPUT RETAIN
    SavedMode : INT;
    SavedSetpoint : REAL;
    SavedOutput : REAL;
END_VAR
VAR RETAIN
    Latched : BOOL;
    KeepMode : BOOL;
    KeepSetpoint : BOOL;
END_VAR
VAR
    Restoring : BOOL;
    LastBeat : INT;
    Silence : TON;
END_VAR

RestoreSetpoint := FALSE;
RestoreOutput := FALSE;
RestoreMode := FALSE;
KeepMode := KeepMode OR OperatorMode;
KeepSetpoint := KeepSetpoint OR OperatorSetpoint;

Silence(IN := Heartbeat <> 0 AND Heartbeat = LastBeat, PT := Timeout);
LastBeat := Heartbeat;

IF Restoring THEN
    (* The block has had one scan at the old output, so automatic resumes from it. *)
    RestoreMode := NOT KeepMode;
    RestoreOutput := NOT KeepMode AND SavedMode = ManualMode;
    RestoreSetpoint := NOT KeepSetpoint;    (* again: in manual it may have tracked the PV *)
    Restoring := FALSE;
    Heartbeat := 0;
    LastBeat := 0;
ELSIF Heartbeat = 0 THEN
    (* The last scan before a heartbeat is the one that is put back. *)
    SavedMode := ActualMode;
    SavedSetpoint := ActualSetpoint;
    SavedOutput := ActualOutput;
    Latched := TRUE;
    KeepMode := FALSE;
    KeepSetpoint := FALSE;
ELSIF NOT Latched THEN
    (* Started in the middle of a test: there is nothing true to put back. *)
    Heartbeat := 0;
ELSIF Silence.Q THEN
    RestoreSetpoint := NOT KeepSetpoint;
    RestoreOutput := NOT KeepMode AND (ActualMode = ManualMode OR SavedMode = ManualMode);
    Restoring := TRUE;
    Tripped := TRUE;
ELSE
    Tripped := FALSE;
END_IF;

Testing := Heartbeat <> 0;

END_FUNCTION_BLOCK
