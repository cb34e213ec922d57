# Becomes `leasehold work`, which runs this script again, with no arguments, for each task.
if [ $# -gt 0 ]; then
  exec "$1" "$2" work "$6" --concurrency "$3" --lease "$4" --grace "$5" --permanent-status 65 -- sh "$0"
fi

note() { echo "$1 $LEASEHOLD_TASK_NAME" >> events; }

# The first word is enough for an echo, whose payload may be one long line of any bytes.
verb=$(head -c 5 /dev/stdin)
[ "$verb" = "echo " ] && verb=echo || read -r verb argument < /dev/stdin
case $verb in
  sleep) trap '' TERM INT ;;
  hold) trap 'note abort; exit 0' TERM INT ;;
esac
note start
trap 'note end' EXIT
case $verb in
  echo) tail -c +6 /dev/stdin ;;
  size) head -c "$argument" /dev/zero ;;
  sleep) sleep "${argument}e-3" ;;
  compute) timeout --foreground "${argument}e-3" sha256sum /dev/zero || true ;;
  hold) until [ -e "$argument" ]; do sleep 0.1; done ;;
  fail) echo "$argument" > /dev/stderr; exit 1 ;;
  quit) echo "$argument" > /dev/stderr; exit 65 ;;
  crash) kill -KILL "$PPID" ;;
esac
