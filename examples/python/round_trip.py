"""Enqueues a task, leases it and completes it, with generated stubs."""

import sys
import uuid

import grpc
from leasehold.v1 import task_service_pb2 as api
from leasehold.v1.task_service_pb2_grpc import TaskServiceStub

QUEUE = "thumbnails"
address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:8123"

with grpc.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)]) as channel:
    tasks = TaskServiceStub(channel)

    # With its request id, this request can be sent again after any failure, and stores no second task.
    enqueue = api.EnqueueTaskRequest(queue=QUEUE, task={"payload": b"cat.jpg"}, request_id=str(uuid.uuid4()))
    print("enqueued", tasks.EnqueueTask(enqueue, timeout=20).name)

    # The server holds this call until a task is due, so the call's timeout must be longer than its wait.
    lease = api.LeaseTasksRequest(queue=QUEUE, max_tasks=1, lease_duration={"seconds": 60}, wait={"seconds": 20})
    for task in tasks.LeaseTasks(lease, timeout=30).tasks:
        print("resizing", task.payload)
        tasks.DeleteTask(api.DeleteTaskRequest(queue=QUEUE, name=task.name, lease_token=task.lease_token), timeout=20)
        print("completed", task.name)
