// The workout of tests/blackbox/harness/workout.py, with the AWS SDK for Go v2.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/feature/s3/transfermanager"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/aws/smithy-go"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func code(_ any, err error) string {
	var refusal smithy.APIError
	if !errors.As(err, &refusal) {
		return fmt.Sprint(err)
	}
	return refusal.ErrorCode()
}

func main() {
	ctx, bucket := context.Background(), &os.Args[1]
	keys := strings.Split(string(must(os.ReadFile("keys"))), "\n")
	client := s3.NewFromConfig(must(config.LoadDefaultConfig(ctx)))
	copyObject := func(from, to string) {
		// PathEscape would leave a plus sign, which in this header stands for a space.
		source := *bucket + "/" + url.QueryEscape(from)
		must(client.CopyObject(ctx, &s3.CopyObjectInput{Bucket: bucket, Key: &to, CopySource: &source}))
	}
	list := func(fact string, input *s3.ListObjectsV2Input) {
		for pages := s3.NewListObjectsV2Paginator(client, input); pages.HasMorePages(); {
			for _, entry := range must(pages.NextPage(ctx)).Contents {
				fmt.Println(fact, *entry.Key)
			}
		}
	}

	small := aws.String("small")
	must(client.CreateBucket(ctx, &s3.CreateBucketInput{Bucket: bucket}))
	must(client.PutObject(ctx, &s3.PutObjectInput{Bucket: bucket, Key: aws.String("empty")}))
	must(client.PutObject(ctx, &s3.PutObjectInput{
		Bucket: bucket, Key: small, Body: must(os.Open("small")),
		ContentType: aws.String("text/x-proof"), Metadata: map[string]string{"colour": "blue"},
	}))
	head := must(client.HeadObject(ctx, &s3.HeadObjectInput{Bucket: bucket, Key: small}))
	fmt.Println("type", *head.ContentType)
	fmt.Println("colour", head.Metadata["colour"])

	large, transfers := aws.String("large"), transfermanager.New(client)
	must(transfers.UploadObject(ctx, &transfermanager.UploadObjectInput{
		Bucket: bucket, Key: large, Body: must(os.Open("large")),
	}))
	copyObject("large", "large-copy")
	must(transfers.DownloadObject(ctx, &transfermanager.DownloadObjectInput{
		Bucket: bucket, Key: large, WriterAt: must(os.Create("downloaded")),
	}))
	piece := must(client.GetObject(ctx, &s3.GetObjectInput{
		Bucket: bucket, Key: large, Range: aws.String("bytes=8388600-8388699"),
	}))
	must(io.Copy(must(os.Create("range")), piece.Body))

	var batch types.Delete
	for _, key := range keys {
		must(client.PutObject(ctx, &s3.PutObjectInput{Bucket: bucket, Key: &key, Body: strings.NewReader(key)}))
		copyObject(key, "copied/"+key)
		batch.Objects = append(batch.Objects, types.ObjectIdentifier{Key: &key})
	}
	batch.Objects = batch.Objects[1:]
	must(client.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: bucket, Key: &keys[0]}))
	must(client.DeleteObjects(ctx, &s3.DeleteObjectsInput{Bucket: bucket, Delete: &batch}))

	list("many", &s3.ListObjectsV2Input{Bucket: aws.String("many")})
	list("listed", &s3.ListObjectsV2Input{Bucket: bucket, Prefix: aws.String("copied/")})

	signer := s3.NewPresignClient(client)
	get := &s3.GetObjectInput{Bucket: bucket, Key: aws.String("copied/" + keys[0])}
	put := &s3.PutObjectInput{Bucket: bucket, Key: aws.String("presigned")}
	fmt.Println("get", must(signer.PresignGetObject(ctx, get)).URL)
	fmt.Println("put", must(signer.PresignPutObject(ctx, put)).URL)

	fmt.Println("missing", code(client.GetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: aws.String("absent")})))
	fmt.Println("occupied", code(client.DeleteBucket(ctx, &s3.DeleteBucketInput{Bucket: bucket})))
}
