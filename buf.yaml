version: v2
modules:
  - path: proto
  # These protos describe what other programs send, so they cannot follow the style rules. They are not published.
  - path: proto-private
    lint:
      use:
        - MINIMAL
lint:
  use:
    - STANDARD
    - COMMENT_RPC
    - COMMENT_SERVICE
    - COMMENT_FIELD
    - COMMENT_ENUM_VALUE
breaking:
  use:
    - FILE
  # The released protos have no go_package, and this rule takes giving them one for a change. A user's own M flags
  # override the option, so no generated code moves.
  except:
    - FILE_SAME_GO_PACKAGE
