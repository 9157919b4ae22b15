// The workout of tests/blackbox/harness/workout.py, with the AWS SDK for JavaScript v3.
import { createReadStream } from "node:fs";
import { readFile, writeFile } from "node:fs/promises";
import { GetObjectCommand, PutObjectCommand, S3, paginateListObjectsV2 } from "@aws-sdk/client-s3";
import { Upload } from "@aws-sdk/lib-storage";
import { getSignedUrl } from "@aws-sdk/s3-request-presigner";

const Bucket = process.argv[2];
const keys = (await readFile("keys", "utf8")).split("\n");
const client = new S3();

const copy = (from, Key) => client.copyObject({ Bucket, Key, CopySource: `${Bucket}/${encodeURIComponent(from)}` });
const save = async (file, input) => writeFile(file, (await client.getObject({ Bucket, ...input })).Body);

async function list(fact, input) {
  for await (const page of paginateListObjectsV2({ client }, input)) {
    for (const entry of page.Contents) console.log(fact, entry.Key);
  }
}

await client.createBucket({ Bucket });
await client.putObject({ Bucket, Key: "empty", Body: "" });
await client.putObject({
  Bucket,
  Key: "small",
  Body: createReadStream("small"),
  ContentType: "text/x-proof",
  Metadata: { colour: "blue" },
});
const head = await client.headObject({ Bucket, Key: "small" });
console.log("type", head.ContentType);
console.log("colour", head.Metadata.colour);

await new Upload({ client, params: { Bucket, Key: "large", Body: createReadStream("large") } }).done();
await copy("large", "large-copy");
await save("downloaded", { Key: "large" });
await save("range", { Key: "large", Range: "bytes=8388600-8388699" });

for (const Key of keys) {
  await client.putObject({ Bucket, Key, Body: Key });
  await copy(Key, `copied/${Key}`);
}
await client.deleteObject({ Bucket, Key: keys[0] });
await client.deleteObjects({ Bucket, Delete: { Objects: keys.slice(1).map((Key) => ({ Key })) } });

await list("many", { Bucket: "many" });
await list("listed", { Bucket, Prefix: "copied/" });

console.log("get", await getSignedUrl(client, new GetObjectCommand({ Bucket, Key: `copied/${keys[0]}` })));
console.log("put", await getSignedUrl(client, new PutObjectCommand({ Bucket, Key: "presigned" })));

await client.getObject({ Bucket, Key: "absent" }).catch((error) => console.log("missing", error.name));
await client.deleteBucket({ Bucket }).catch((error) => console.log("occupied", error.name));
