"""The keeper: a child process that makes all of a worker's calls, while the worker's own process runs the handlers.

A thread could not do that. A handler that holds the interpreter lock in one long C call stops every thread, so leases
would run out, and so would those of any tasks that an open poll brought meanwhile. The keeper renews nothing once its
parent has died. It only reports the tasks that had ended, and gives back those that had not started.
"""
