"""Real faults between real containers: plans, kernel rules, the service, and verdicts."""
