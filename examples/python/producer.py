"""Adds one task to a pull queue for each file name given."""

import argparse
import json
import sys

import grpc

from leasehold.v1.task_pb2 import TaskSpec
from leasehold.v1.task_service_pb2 import EnqueueTaskRequest
from leasehold.v1.task_service_pb2_grpc import TaskServiceStub


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*", default=["cat.jpg", "dog.jpg", "owl.jpg"])
    parser.add_argument("--address", default="127.0.0.1:8123")
    parser.add_argument("--queue", default="thumbnails")
    args = parser.parse_args()

    with grpc.insecure_channel(args.address) as channel:
        service = TaskServiceStub(channel)
        for image in args.images:
            task = TaskSpec(payload=json.dumps({"image": image, "width": 200}).encode())
            added = service.EnqueueTask(EnqueueTaskRequest(queue=args.queue, task=task), timeout=10)
            print(f"enqueued {added.name} for {image!r}")


if __name__ == "__main__":
    try:
        main()
    except grpc.RpcError as error:
        sys.exit(f"{error.code().name}: {error.details()}")
