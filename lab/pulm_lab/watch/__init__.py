"""Watching a run with no Prometheus and no Grafana: `pulm status`, and the live page.

    metrics (scraper.py) or files (folder.py) ──► samples.py ──► observer.py ──► a ClusterStatus
                                                                 diagnosis.py

`target.py` chooses the source. For the page, `watcher.py` does that every second and keeps a
history, and `server.py` gives both to the browser, whose code is in `static/`.
"""
