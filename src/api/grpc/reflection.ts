import { type DescFile, type DescService, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { ReflectionService } from "@grpc/reflection";

type Definitions = ConstructorParameters<typeof ReflectionService>[0];

/** Describes the services from the generated descriptors, so that no proto file is parsed at start. */
export function reflectionOf(services: readonly DescService[]): ReflectionService {
  const files = new Set<DescFile>();
  const add = (file: DescFile): void => {
    files.add(file);
    file.dependencies.forEach(add);
  };
  for (const { file } of services) add(file);
  const fileDescriptorProtos = [...files].map(({ proto, dependencies }) =>
    // protoc-gen-es leaves the imports out of the descriptors that it embeds.
    Buffer.from(
      toBinary(FileDescriptorProtoSchema, { ...proto, dependency: dependencies.map((file) => file.proto.name) }),
    ),
  );
  // An imported file may define a service that is not served.
  const listed = { services: services.map(({ typeName }) => typeName) };
  return new ReflectionService({ served: { fileDescriptorProtos } } as unknown as Definitions, listed);
}
