"""From GPS fixes to the travel times of the segments that each vehicle drove.

``matcher`` runs the stages in this order:

1. ``cleaning`` drops useless fixes, and averages the rest into waypoints.
2. ``candidates`` finds the places on the roads where each waypoint may lie.
3. ``viterbi`` chooses the likeliest path through those places.
4. ``timing`` says when the vehicle passed each junction of that path.

A trace is a run of one vehicle's fixes with one unbroken path. The paths of all traces are laid end
to end on one line, so that a place is a single number: its distance along the line.

A *limb* is a part of one segment that bends by less than a right angle, and a *hop* is one segment
of a path.

``whole_files`` and ``live`` feed the matcher, and then set aside ``stops`` and ``twins``.

In the shapes of arrays, F counts fixes, W waypoints, N segments and P straight pieces of road.
Positions are metres east and north of the network's middle, and times are milliseconds since 1970.
"""
