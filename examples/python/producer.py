"""Adds one task to a pull queue for each file name given."""

import argparse
import json
import sys
import uuid

from connection import Connection, LeaseholdError
from leasehold.v1.task_pb2 import TaskSpec
from leasehold.v1.task_service_pb2 import EnqueueTaskRequest


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*", default=["cat.jpg", "dog.jpg", "owl.jpg"])
    parser.add_argument("--address", help="default: LEASEHOLD_ADDRESS, or else 127.0.0.1:8123")
    parser.add_argument("--queue", default="thumbnails")
    args = parser.parse_args()

    connection = Connection(args.address)
    for image in args.images:
        task = TaskSpec(payload=json.dumps({"image": image, "width": 200}).encode())
        # After a TransientError, this same request can be sent again for 10 minutes, and stores no second task.
        request = EnqueueTaskRequest(queue=args.queue, task=task, request_id=str(uuid.uuid4()))
        added = connection.call("EnqueueTask", request)
        print(f"enqueued {added.name} for {image!r}")
    connection.close()


if __name__ == "__main__":
    try:
        main()
    except LeaseholdError as error:
        sys.exit(str(error))
