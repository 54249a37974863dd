// Generated code includes this header. What it needs from it is in shim.h.
