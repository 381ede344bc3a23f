"""The parts of OpenFlow 1.3 and 1.5 that the driver speaks."""
