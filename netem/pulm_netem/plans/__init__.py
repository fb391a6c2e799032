"""Which faults to make, and when: scenarios, background faults, and faults made by hand."""
