"""Works through a pull queue: leases a task, extends the lease while working, and deletes the task."""

import argparse
import sys
import time

import grpc
from google.protobuf.duration_pb2 import Duration

from leasehold.v1.task_service_pb2 import DeleteTaskRequest, LeaseTasksRequest, ModifyLeaseRequest
from leasehold.v1.task_service_pb2_grpc import TaskServiceStub

LEASE = Duration(seconds=30)
CALL_TIMEOUT_SECONDS = 10
# Every error message starts with its reason. These two mean that the task is no longer this worker's.
LOST_TASK = ("TASK_LEASE_EXPIRED", "UNKNOWN_TASK")


def lease(service, queue, wait_seconds):
    request = LeaseTasksRequest(queue=queue, max_tasks=1, lease_duration=LEASE, wait=Duration(seconds=wait_seconds))
    return service.LeaseTasks(request, timeout=wait_seconds + CALL_TIMEOUT_SECONDS).tasks


def work_on(service, queue, task):
    held = {"queue": queue, "name": task.name, "lease_token": task.lease_token}
    print(f"leased   {task.name}, attempt {task.attempt}: {task.payload!r}")

    time.sleep(0.2)  # Your work goes here. Extend the lease between its steps, well before the lease ends.
    extended = service.ModifyLease(ModifyLeaseRequest(**held, lease_duration=LEASE), timeout=CALL_TIMEOUT_SECONDS)
    print(f"extended {task.name} to {extended.lease_expires.ToJsonString()}")
    time.sleep(0.2)

    service.DeleteTask(DeleteTaskRequest(**held), timeout=CALL_TIMEOUT_SECONDS)
    print(f"deleted  {task.name}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--address", default="127.0.0.1:8123")
    parser.add_argument("--queue", default="thumbnails")
    parser.add_argument("--drain", action="store_true", help="stop when no task is due, instead of waiting for more")
    args = parser.parse_args()

    with grpc.insecure_channel(args.address) as channel:
        service = TaskServiceStub(channel)
        while True:
            tasks = lease(service, args.queue, wait_seconds=0 if args.drain else 20)
            if args.drain and not tasks:
                return
            for task in tasks:
                try:
                    work_on(service, args.queue, task)
                except grpc.RpcError as error:
                    if not error.details().startswith(LOST_TASK):
                        raise
                    print(f"lost     {task.name}: {error.details()}")


if __name__ == "__main__":
    try:
        main()
    except grpc.RpcError as error:
        sys.exit(f"{error.code().name}: {error.details()}")
    except KeyboardInterrupt:
        pass  # A task in hand is due again when its lease runs out.
