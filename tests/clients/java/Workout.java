import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import software.amazon.awssdk.core.sync.RequestBody;
import software.amazon.awssdk.services.s3.S3Client;
import software.amazon.awssdk.services.s3.model.ObjectIdentifier;
import software.amazon.awssdk.services.s3.model.S3Exception;
import software.amazon.awssdk.services.s3.presigner.S3Presigner;
import software.amazon.awssdk.transfer.s3.S3TransferManager;

/** The workout of tests/blackbox/harness/workout.py, with the AWS SDK for Java v2. */
public class Workout {
    public static void main(String[] arguments) throws IOException {
        String bucket = arguments[0];
        List<String> keys = Files.readAllLines(Path.of("keys"));
        S3Client s3 = S3Client.create();

        s3.createBucket(r -> r.bucket(bucket));
        s3.putObject(r -> r.bucket(bucket).key("empty"), RequestBody.empty());
        s3.putObject(
                r -> r.bucket(bucket).key("small").contentType("text/x-proof").metadata(Map.of("colour", "blue")),
                Path.of("small"));
        var head = s3.headObject(r -> r.bucket(bucket).key("small"));
        print("type", head.contentType());
        print("colour", head.metadata().get("colour"));

        try (var transfers = S3TransferManager.create()) {
            transfers.uploadFile(t -> t.source(Path.of("large")).putObjectRequest(r -> r.bucket(bucket).key("large")))
                    .completionFuture().join();
            transfers.copy(t -> t.copyObjectRequest(r -> r.sourceBucket(bucket).sourceKey("large")
                            .destinationBucket(bucket).destinationKey("large-copy")))
                    .completionFuture().join();
            transfers.downloadFile(t -> t.destination(Path.of("downloaded"))
                            .getObjectRequest(r -> r.bucket(bucket).key("large")))
                    .completionFuture().join();
        }
        s3.getObject(r -> r.bucket(bucket).key("large").range("bytes=8388600-8388699"), Path.of("range"));

        for (String key : keys) {
            s3.putObject(r -> r.bucket(bucket).key(key), RequestBody.fromString(key));
            s3.copyObject(r -> r.sourceBucket(bucket).sourceKey(key)
                    .destinationBucket(bucket).destinationKey("copied/" + key));
        }
        var batch = keys.stream().skip(1).map(key -> ObjectIdentifier.builder().key(key).build()).toList();
        s3.deleteObject(r -> r.bucket(bucket).key(keys.get(0)));
        s3.deleteObjects(r -> r.bucket(bucket).delete(d -> d.objects(batch)));

        s3.listObjectsV2Paginator(r -> r.bucket("many")).contents().forEach(entry -> print("many", entry.key()));
        s3.listObjectsV2Paginator(r -> r.bucket(bucket).prefix("copied/")).contents()
                .forEach(entry -> print("listed", entry.key()));

        try (var signer = S3Presigner.create()) {
            Duration life = Duration.ofMinutes(10);
            print("get", signer.presignGetObject(p -> p.signatureDuration(life)
                    .getObjectRequest(r -> r.bucket(bucket).key("copied/" + keys.get(0)))).url());
            print("put", signer.presignPutObject(p -> p.signatureDuration(life)
                    .putObjectRequest(r -> r.bucket(bucket).key("presigned"))).url());
        }

        printError("missing", () -> s3.getObjectAsBytes(r -> r.bucket(bucket).key("absent")));
        printError("occupied", () -> s3.deleteBucket(r -> r.bucket(bucket)));
    }

    private static void print(String fact, Object value) {
        System.out.println(fact + " " + value);
    }

    private static void printError(String fact, Runnable call) {
        try {
            call.run();
        } catch (S3Exception error) {
            print(fact, error.awsErrorDetails().errorCode());
        }
    }
}
