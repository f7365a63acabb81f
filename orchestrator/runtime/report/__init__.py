"""The daemon's log, counters and list of losses."""
